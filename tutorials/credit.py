"""A credit model straight from a DataFrame with text, gaps and dates. The data are made up."""

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss

from torchmaxmod import Decreasing, Increasing
from torchmaxmod.plot import plot_effects
from torchmaxmod.sklearn import MaxModClassifier

random, n = np.random.default_rng(0), 3000
loans = pd.DataFrame(
    {
        "amount": random.lognormal(9, 0.6, n),
        "income": random.lognormal(10.5, 0.5, n),
        "rating": pd.Categorical(random.choice(list("ABCD"), n), list("ABCD"), ordered=True),
        "home": random.choice(["owns", "rents", "with family"], n),
        "opened": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 1500, n), "D"),
    }
)
risk = 1.2 * np.log(loans["amount"] / loans["income"]) + 0.5 * loans["rating"].cat.codes - 0.8
risk += 0.9 * (loans["home"] == "rents")
status = np.where(random.logistic(size=n) < risk, "unpaid", "repaid")
loans.loc[random.random(n) < 0.1, "income"] = np.nan

# Constraints describe the chance of the later label, here "unpaid".
classifier = MaxModClassifier([Increasing("amount", "rating"), Decreasing("income")])
classifier.fit(loans[:2500], status[:2500])
print(classifier.model_.summary())
print(f"log loss {log_loss(status[2500:], classifier.predict_proba(loans[2500:])):.2f}")

applicant = loans[2500:2501]
low, high = classifier.predict_interval(applicant, 0.9)[0]
print(f"the first applicant's risk is {classifier.predict_proba(applicant)[0, 1]:.0%}, within {low:.0%} to {high:.0%}")
plot_effects(classifier.model_)[0].figure.savefig("credit.png", dpi=90)
