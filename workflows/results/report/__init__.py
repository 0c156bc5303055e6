"""Reports: single HTML pages that work offline. `page` and `maps` hold the parts they share."""
