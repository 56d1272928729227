"""ONNX files as layers. The checker trusts this reading, which rounds and folds nothing."""
