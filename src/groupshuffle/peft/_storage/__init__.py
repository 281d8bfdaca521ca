"""Storing and loading: folders, tensor names, and the checks made before a load."""
