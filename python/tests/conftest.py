import signal

# A shell starts background jobs with SIGINT ignored, and then nothing could interrupt a solve.
signal.signal(signal.SIGINT, signal.default_int_handler)
