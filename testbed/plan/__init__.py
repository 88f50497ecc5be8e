"""The `coopcache plan` commands."""
