"""A suspect's free text: prompting for it, saving it, and reading text that it already wrote."""
