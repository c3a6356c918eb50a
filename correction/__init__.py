"""The main job: a granule goes in and a product comes out. Read `pipeline.py` first: the command line, the workers and
the Python API all call its `correct_granule`. `batch.py` runs it over many files, and `stopwatch.py` times its stages.
"""
