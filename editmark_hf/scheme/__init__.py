"""The watermark as plain Python: keys, questions, the codec and significance. No torch."""
