"""The Copas model, and its fast path: a search with derivatives in closed form."""
