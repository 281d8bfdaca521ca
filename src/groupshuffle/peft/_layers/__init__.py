"""The adapted layers, and the adapters that they hold."""
