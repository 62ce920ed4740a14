"""The report: one HTML file that works offline."""

# Okabe and Ito's colours and then four of Tol's, which stay apart for colour-blind readers.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999"),
    *("#882255", "#999933", "#332288", "#44aa99"),
)
