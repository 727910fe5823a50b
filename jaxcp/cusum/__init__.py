"""CUSUM inference."""
