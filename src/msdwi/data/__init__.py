"""The nouns that the other packages hand to each other. They know no format but their own."""
