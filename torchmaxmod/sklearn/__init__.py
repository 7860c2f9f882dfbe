"""The scikit-learn estimators."""

try:
    from torchmaxmod.sklearn.classifier import MaxModClassifier
    from torchmaxmod.sklearn.regressor import MaxModRegressor
except ImportError as error:
    raise ImportError('torchmaxmod.sklearn needs scikit-learn 1.6 or later: pip install ".[sklearn]".') from error

__all__ = ["MaxModClassifier", "MaxModRegressor"]
