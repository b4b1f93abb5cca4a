"""Self-contained HTML reports. page.py and charts.py serve any report; the rest is for scenarios."""
