"""What shows a sweep's results: the HTML report, the summary run, and the pictures in MLflow."""

# Chosen for the largest distance between any two, in full colour and with each kind of colour
# blindness. test_charts.py measures it.
COLOURS = (
    *("#0072b2", "#d55e00", "#000000", "#00bb99", "#662266", "#bbbb00"),
    *("#ff99ee", "#881100", "#9977ff", "#776666", "#3322aa"),
)
