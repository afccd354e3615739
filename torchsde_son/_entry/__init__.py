"""`sdeint` and its kin, and the plugin that gives torchsde our methods."""
