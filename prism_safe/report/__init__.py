"""`--report`: one HTML page that needs nothing else, with its plots as inline SVG."""
