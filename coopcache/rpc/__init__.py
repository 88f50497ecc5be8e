"""gRPC between the daemons: channels, and values to and from their messages."""
