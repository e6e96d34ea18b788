"""What `web` builds a model from: resources, consumers, and the flows between them."""
