"""The explorer and its dialogs: thin controls over an `Exploration`."""
