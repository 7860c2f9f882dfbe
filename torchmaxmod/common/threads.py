"""Keeping NumPy's threads out of torch's way."""

import functools
from contextlib import AbstractContextManager

import threadpoolctl


def one_blas_thread() -> AbstractContextManager:
    """OpenBLAS's threads would spin between small calls, and take the cores from torch."""
    return _pools().limit(limits=1, user_api="blas")


@functools.cache
def _pools() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(internal_api="openblas")
