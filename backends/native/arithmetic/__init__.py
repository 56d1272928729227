"""Enclosures on batches of boxes: intervals and Taylor models."""
