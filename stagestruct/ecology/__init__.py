"""Models and the parts they are made of. Knows no solver."""
