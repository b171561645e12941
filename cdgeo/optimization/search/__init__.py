"""Large-neighbourhood search (LNS) on straights and arcs. Read `rounds`, then `lns`, then `objective`."""
