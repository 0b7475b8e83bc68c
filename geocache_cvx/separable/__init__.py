"""Problems as formulas by file and a conic coupling; enclosures, and the tree of a global bound."""
