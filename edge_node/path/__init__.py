"""The request path: from a request to its bytes, wherever they are."""
