"""The web map. Its template, script and style sheet are in assets/."""
