"""gRPC stubs, written by `make stubs` from proto/."""
