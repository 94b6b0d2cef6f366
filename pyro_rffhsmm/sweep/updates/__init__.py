"""The moves of latent sites given the segmentation. ``update`` has their interface."""
