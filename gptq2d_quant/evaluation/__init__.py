"""Measuring a quantized model against its original, and reporting the result."""
