"""Eigenstates, condensates, landscapes and ensembles."""
