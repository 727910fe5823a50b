"""Change points in spherical autoregressive fields (Spoto, Caponera and Brutti)."""
