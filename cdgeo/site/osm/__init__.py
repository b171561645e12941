"""Sites from OpenStreetMap, online or from an extract."""
