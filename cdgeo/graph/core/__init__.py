"""The array-based problem: graphs, paths, trees and their metric. No module here imports networkx."""
