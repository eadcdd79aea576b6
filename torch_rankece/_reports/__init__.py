"""The reports, which compute several statistics from one state."""
