"""Pictures of a cell or of several sites, and the window that shows them."""
