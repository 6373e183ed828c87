"""Nets as descriptions: prototxt in and out, geometry, and the densifier. Nothing here runs a net."""
