"""The report's page. It is Python because a Flower App bundle drops files of other types."""

# ruff: noqa: E501

TEMPLATE = r"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ summary.target }}: sadmm report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: .2rem; }
h2 { font-size: 1.15rem; margin-top: 2.2rem; }
.quiet { color: #5a6472; }
.status { border-left: 5px solid #b45309; background: #fff7e8; padding: .6rem 1rem; }
.status.converged { border-color: #15803d; background: #effaf2; }
dl { display: flex; flex-wrap: wrap; gap: .8rem 2.4rem; }
dt { color: #5a6472; font-size: .85rem; }
dd { margin: 0; font-size: 1.3rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #e1e5ea; text-align: right; }
th:first-child { text-align: left; padding-left: 0; }
tbody th { font-weight: normal; }
.zero { color: #8a93a0; }
.hit { background: #e3f0fa; font-weight: 600; }
.bar { display: block; height: .6rem; background: #0072b2; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1.2rem; }
figure { margin: 0; }
figcaption { font-weight: 600; }
img { max-width: 100%; }
</style>
</head>
<body>
{% set names = {"mse": "MSE (standardised)" if standardized else "MSE", "r2": "R²", "accuracy": "accuracy"} %}
{% set tested = "test_metrics" in summary %}
<h1>{{ summary.task | capitalize }} of <bdi>{{ summary.target }}</bdi></h1>
<p class="quiet">{% if network.activations %}MLP {{ network.widths | join("-") }}, {{ network.activations[0] }}{% else %}Linear model{% endif %};
method {{ summary.method }}; ℓ1 {{ settings.l1 | figure }}, ℓ2 {{ settings.get("l2", 0) | figure }};
{{ summary.rows | figure }} training rows at {{ summary.sites | length }} site(s).</p>
<p class="status {{ summary.status }}"><strong>{{ summary.status }}</strong> after {{ summary.rounds }} rounds: {{ summary.message }}.</p>
<dl>
{% for key, value in summary.metrics.items() %}<div><dt>training {{ names[key] }}</dt><dd>{{ value | figure }}</dd></div>{% endfor %}
{% for key, value in summary.get("test_metrics", {}).items() %}<div><dt>test {{ names[key] }}</dt><dd>{{ value | figure }}</dd></div>{% endfor %}
<div><dt>objective</dt><dd>{{ summary.objective | figure }}</dd></div>
<div><dt>non-zero parameters</dt><dd>{{ summary.nonzero_parameters }} of {{ summary.parameters }}</dd></div>
<div><dt>client time</dt><dd>{{ "%.2f" | format(summary.client_seconds) }} s</dd></div>
<div><dt>total time</dt><dd>{{ "%.1f" | format(summary.seconds) }} s</dd></div>
</dl>
{% if not tested %}<p class="quiet">No rows were held out, so these figures may flatter the model. <code>--holdout 0.2</code> adds test figures.</p>{% endif %}
{% if summary.notes %}
<h2>Notes on the data</h2>
<ul>{% for note in summary.notes %}<li>{{ note }}</li>{% endfor %}</ul>
{% endif %}
<h2>Sites</h2>
<div class="scroll"><table>
<thead><tr><th>site</th><th>training rows</th>{% for key in summary.metrics %}<th>{{ names[key] }}</th>{% endfor %}
{% if tested %}<th>test rows</th>{% for key in summary.metrics %}<th>test {{ names[key] }}</th>{% endfor %}{% endif %}</tr></thead>
<tbody>{% for name, site in summary.sites.items() %}
<tr><th>{{ name }}</th><td>{{ site.rows | figure }}</td>{% for key in summary.metrics %}<td>{{ site.metrics.get(key) | figure }}</td>{% endfor %}
{% if tested %}<td>{{ site.get("test_rows", 0) | figure }}</td>{% for key in summary.metrics %}<td>{{ site.get("test_metrics", {}).get(key) | figure }}</td>{% endfor %}{% endif %}</tr>
{% endfor %}</tbody>
</table></div>
{% if fit_plot %}
<h2>Predicted against actual, on the {{ "test" if tested else "training" }} rows</h2>
<img src="{{ fit_plot }}" alt="Row counts by actual and predicted value">
<p class="quiet">Sites send counts on a grid, not rows. Values beyond four standard deviations fall in the outermost cells.</p>
{% elif confusion %}
<h2>Confusion matrix, on the {{ "test" if tested else "training" }} rows</h2>
<div class="scroll"><table>
<thead><tr><th>actual \ predicted</th>{% for label in labels %}<th>{{ label }}</th>{% endfor %}</tr></thead>
<tbody>{% for row in confusion %}{% set actual = loop.index0 %}
<tr><th>{{ labels[actual] }}</th>{% for count in row %}<td class="{{ 'hit' if loop.index0 == actual else '' if count else 'zero' }}">{{ count }}</td>{% endfor %}</tr>
{% endfor %}</tbody>
</table></div>
{% endif %}
{% if coefficients %}
<h2>Coefficients</h2>
<p class="quiet">The change in {{ "the logit of the class" if labels else "the target" }} for one unit of each input, in the data's own units. Bars compare the inputs for one standard deviation.</p>
<div class="scroll"><table>
<thead><tr><th>input</th>{% for name in coefficients.outputs %}<th>{{ name }}</th>{% endfor %}<th></th></tr></thead>
<tbody>{% for name, values, strength in coefficients.rows %}
<tr class="{{ '' if strength else 'zero' }}"><th>{{ name }}</th>{% for value in values %}<td>{{ value | figure }}</td>{% endfor %}<td><span class="bar" style="width: {{ '%.1f' | format(8 * strength) }}rem"></span></td></tr>
{% endfor %}<tr><th>(intercept)</th>{% for value in coefficients.intercepts %}<td>{{ value | figure }}</td>{% endfor %}<td></td></tr></tbody>
</table></div>
{% endif %}
<h2>The run</h2>
<div class="plots">{% for title, image in plots.items() %}
<figure><figcaption>{{ title }}</figcaption><img src="{{ image }}" alt="{{ title }}, by round"></figure>
{% endfor %}</div>
</body>
</html>
"""
