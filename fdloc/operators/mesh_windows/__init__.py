"""Windows on any mesh: assembled from the forms, and screened on a raster as a box is."""
