"""Pictures of a result, and the page that shows them. ``plots`` is their public face."""
