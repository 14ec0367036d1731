data: table
exogenous:
- age
max_gap: 0.1
prediction: score
sensitive: married
threshold: 0.5
