"""The objective "secured": one budget for roads, closures and barrier lines."""
