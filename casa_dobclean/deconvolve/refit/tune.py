import os, json
T = dict(alpha=1.0, beta=0.3, gamma=1.0, l1=0.0, add=10.0, drop=6.0, strict=5.0, eps=0.1, its=4, bins=3.0, chord=1, inside=0.3, moment=1, tol=2.0, v=0, grow=0.5, frac=0.02, q=0.5, passes=60, ridge=1.0)
T.update(l1=0.5, inside=0.7, eps=0.3, boost=2.0, cells=1000, bins=2.0, ext=1.0, cheap=12, worth=1.8, pk=2.5, half=0.5, per=20, most=80, first=3, sf=0.03, floor=0.05, polish=1, free=0.3, pr=1e-4, passes=40, report=lambda m: '')
T.update(json.loads(os.environ.get("T", "{}")))
