"""Where runs end, and which starts lead there."""
