"""From a stored sweep to files for other uses: tables, the winners, LaTeX, a PDF and figures."""
