"""Large libraries load on background threads while the first trials run, but one at a time."""

import threading

# If two threads import parts of one package at once, one of them may get a half-made module.
importing = threading.Lock()
