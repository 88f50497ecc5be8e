"""The request path. `answer.py` is its top; `plan/source_order.py` says where bytes come from."""
