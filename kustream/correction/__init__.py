"""The main job: a granule goes in and a product comes out. Read `pipeline.py` first: the command line, the workers and
the Python API all call its `correct_granule`. `retrieval.py` works out the numbers, `stopwatch.py` times the stages,
and `batch.py` runs the job over many files.
"""
