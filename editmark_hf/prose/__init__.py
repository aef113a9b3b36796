"""Free text from a suspect: what is asked, how it is kept, and its gradient under another model."""
