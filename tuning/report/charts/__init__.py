"""The charts of the report, each a Plotly figure."""
