"""`repair`: train the controller, attack it and prove it, until a proof holds. Nothing here is trusted."""
