"""The routes to eigenstates that meet a tolerance."""
