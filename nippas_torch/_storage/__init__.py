"""Files: tensors and JSON, written atomically."""
