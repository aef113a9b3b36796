"""Whatever can be asked: a function, a model, a repo, a server, pasted replies."""
