"""Holds the Jinja template for the body of a fit's HTML report, which `report.py` fills in."""

# ruff: noqa: E501

TEMPLATE = r"""{% set names = {"mse": "MSE (standardised)" if standardized else "MSE", "r2": "R²", "accuracy": "accuracy", "auc": "AUC", "deviance": "deviance", "loss": "loss a row", "concordance": "concordance within sites"} %}
{% set tested = "test_metrics" in summary %}
{% set network = model.network %}
<h1><bdi>{{ summary.modelled }}</bdi></h1>
{% if "formula" in summary %}<p><code><bdi>{{ summary.formula }}</bdi></code></p>{% endif %}
<p class="quiet">{{ size }}{% if "masked_sites" in summary %} ({{ summary.masked_sites | join(", ") }}), seen only as masked sums{% endif %}
{%- if "where" in summary %}; rows with <code><bdi>{{ summary.where }}</bdi></code>{% endif %}
{%- if network.activations %}; layers {{ network.widths | join("-") }}, {{ network.activations[0] }}{% endif %}
{%- for detail in details %}; <bdi>{{ detail }}</bdi>{% endfor %}
{%- if settings.l1 %}; ℓ1 penalty {{ settings.l1 | figure }}{{ ", chosen by cross-validation" if path }}{% endif %}
{%- if settings.get("l2") %}; ℓ2 penalty {{ settings.l2 | figure }}{% endif %}.</p>
<p class="status {{ summary.status }}"><strong>{{ headline }}</strong><br>Status <code>{{ summary.status }}</code>: {{ summary.message }}.</p>
{% if counts.notes %}<ul>{% for note in counts.notes %}<li>{{ note }}</li>{% endfor %}</ul>{% endif %}
{% macro forest_plot(forest) %}<div class="scroll"><table class="forest">
<thead><tr><th>{{ forest.header[0] }}</th><th class="plot"></th>{% for name in forest.header[1:] %}<th>{{ name }}</th>{% endfor %}</tr></thead>
<tbody>{% for row in forest.rows %}
<tr class="{{ row.sign }}{{ ' pooled' if row.pooled }}"><th><bdi>{{ row.cells[0] }}</bdi></th><td class="plot"><svg aria-hidden="true"><line class="null" x1="{{ forest.zero }}%" x2="{{ forest.zero }}%" y1="0" y2="100%"/>
{%- if forest.pooled %}<line class="null" stroke-dasharray="2 3" x1="{{ forest.pooled }}%" x2="{{ forest.pooled }}%" y1="0" y2="100%"/>{% endif %}
{%- if row.marks %}{% set ends = row.marks[1:] or [forest.zero, row.marks[0]] %}<line x1="{{ ends[0] }}%" x2="{{ ends[1] }}%" y1="50%" y2="50%" stroke="currentColor" stroke-width="{{ 2 if row.marks[1:] else 0.5 }}"/><circle cx="{{ row.marks[0] }}%" cy="50%" r="4" fill="currentColor"/>{% endif %}</svg></td>
{%- for cell in row.cells[1:] %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}<tr class="axis"><th></th><td class="plot"><svg>{% for at, text in forest.ticks %}<line class="null" x1="{{ at }}%" x2="{{ at }}%" y1="0" y2="15%"/><text x="{{ at }}%" y="70%">{{ text }}</text>{% endfor %}</svg></td></tr></tbody>
</table></div>{% endmacro %}
{% macro text_table(cells) %}<div class="scroll"><table>
<thead><tr>{% for name in cells[0] %}<th>{{ name }}</th>{% endfor %}</tr></thead>
<tbody>{% for row in cells[1:] %}<tr><th><bdi>{{ row[0] }}</bdi></th>{% for cell in row[1:] %}<td>{{ cell }}</td>{% endfor %}</tr>{% endfor %}</tbody>
</table></div>{% endmacro %}
{% macro captioned_table(section) %}{{ text_table(section.cells) }}<p class="quiet">{{ section.caption }}</p>{% endmacro %}
{% if forest %}
<h2>Coefficients</h2>
{{ forest_plot(forest) }}
<p class="quiet">{{ captions | join(" ") }} The plot shows the printed {{ (table.ratio or "estimate") | replace("_", " ") }}{{ " and its 95% interval" if table.errors }}{{ ", on a logarithmic axis" if table.ratio }}.
{% if forest.hidden %}Not shown, as zero or small: {{ forest.hidden | counted("term") }}; coefficients.csv has them all.{% endif %}</p>
{% endif %}
{% for line in random %}<div class="whole"><h2>Random intercept</h2>
<p>The <bdi>{{ line }}</bdi>.</p>
<p class="quiet">The coefficients compare rows within a group. Scores and predictions are for a typical group, whose own intercept is 0.</p></div>{% endfor %}
{% if splines %}<div class="whole"><h2>Splines</h2>
<div class="beside">{% for curve, image in splines %}
<figure><figcaption><bdi>{{ curve.argument }}</bdi>, against {{ curve.reference | figure(4) }}{% if curve.outcome %}, for <bdi>{{ curve.outcome }}</bdi>{% endif %}</figcaption><img src="{{ image }}" alt="The effect of {{ curve.argument }} over its range">
<p class="quiet">{{ "The band is the pointwise 95% interval. " if curve.lower }}Triangles mark the knots.{{ " The spline is also part of an interaction: this is its curve where the other variables are 0 or at their reference." if curve.interacts }}</p></figure>
{% endfor %}</div></div>{% endif %}
{% if tests %}<div class="whole"><h2>Terms of several columns</h2>
{{ text_table(tests) }}</div>{% endif %}
{% if hazards.cells[1:] %}<div class="whole"><h2>Proportional hazards</h2>
{{ captioned_table(hazards) }}</div>{% endif %}
{% if by_site %}<h2>Estimates by site</h2>
{{ captioned_table(by_site.heterogeneity) }}
{% for name, plot in by_site.forests %}<h3><bdi>{{ name }}</bdi></h3>
{{ forest_plot(plot) }}
{% endfor %}<p class="quiet">Each site fitted the model to its own rows. The dashed line is the estimate from all rows.{% if by_site.hidden %} Not shown: {{ by_site.hidden | counted("term") }}; by_site.csv has them all.{% endif %}</p>
{% if by_site.left_out.cells[1:] %}{{ captioned_table(by_site.left_out) }}{% endif %}{% endif %}
{% if site_forest %}<h2>Site effects</h2>
{{ forest_plot(site_forest) }}
<p class="quiet">Each site against <bdi>{{ reference_site }}</bdi>, at equal values of the terms.{% if site_forest.hidden %} Not shown: {{ site_forest.hidden | counted("site") }}; coefficients.csv has them all.{% endif %}</p>
{% endif %}
<div class="whole"><h2>Methods</h2>
<p>{{ summary.methods }}</p></div>
<div class="whole"><h2>Scores</h2>
<div class="beside"><div><table>
<thead><tr><th></th><th>training</th><th>baseline</th>{% if tested %}<th>test</th><th>baseline</th>{% endif %}</tr></thead>
<tbody>{% for key, value in summary.metrics.items() %}<tr><th>{{ names.get(key, key) }}</th><td><strong>{{ value | figure }}</strong></td><td>{{ summary.baseline[key] | figure }}</td>
{% if tested %}<td><strong>{{ summary.test_metrics[key] | figure }}</strong></td><td>{{ summary.test_baseline[key] | figure }}</td>{% endif %}</tr>{% endfor %}</tbody>
</table>
<p class="quiet">The baseline is a model without inputs.{% if "auc" in summary.metrics %} AUC and calibration come from binned counts.{% endif %}
{% if likelihood %}On the training rows: {{ likelihood | join("; ") }}.{% endif %}
{% if "dispersion" in summary %}The dispersion is {{ summary.dispersion | figure }}, where the model expects 1.{% endif %}
{% if not tested %}No rows were held out, so these figures may flatter the model; <code>--holdout 0.2</code> adds test figures.{% endif %}</p>
{% if confusion %}<div class="scroll"><table>
<thead><tr><th>actual \ predicted</th>{% for label in model.labels %}<th>{{ label }}</th>{% endfor %}</tr></thead>
<tbody>{% for row in confusion %}{% set actual = loop.index0 %}
<tr><th>{{ model.labels[actual] }}</th>{% for cell in row %}<td class="{{ 'hit' if loop.index0 == actual else '' if cell else 'zero' }}">{{ cell | figure }}</td>{% endfor %}</tr>
{% endfor %}</tbody></table></div>{% endif %}</div>
{% if calibration %}<figure><figcaption>Calibration, on the {{ "test" if tested else "training" }} rows</figcaption><img src="{{ calibration }}" alt="The observed share against the predicted probability"></figure>{% endif %}
</div></div>
{% if path %}<div class="whole"><h2>The choice of penalty</h2>
<div class="beside"><figure><figcaption>Cross-validation error</figcaption><img src="{{ path[0] }}" alt="The held-out loss by penalty"></figure>
<figure><figcaption>Path of the coefficients</figcaption><img src="{{ path[1] }}" alt="The coefficients by penalty"></figure></div></div>{% endif %}
<h2>Sites</h2>
<div class="scroll"><table>
<thead><tr><th>site</th><th>training rows</th><th>missing values filled in</th>{% for key in summary.metrics %}<th>{{ names.get(key, key) }}</th>{% endfor %}
{% if tested %}<th>test rows</th>{% for key in summary.metrics %}<th>test {{ names.get(key, key) }}</th>{% endfor %}{% endif %}</tr></thead>
<tbody>{% for name, site in summary.sites.items() %}
<tr><th>{{ name }}</th><td>{{ counts.rows.get(name) | figure }}</td><td>{{ counts.missing_values.get(name, 0) | figure }}</td>
{%- for key in summary.metrics %}<td>{{ (site.metrics.get(key) if site.rows >= fewest_scored else none) | figure }}</td>{% endfor %}
{% if tested %}{% set rows = site.get("test_rows", 0) %}<td>{{ counts.test_rows.get(name, 0) | figure }}</td>{% for key in summary.metrics %}<td>{{ (site.test_metrics[key] if rows >= fewest_scored else none) | figure }}</td>{% endfor %}{% endif %}</tr>
{% endfor %}{% for name in summary.missing_sites if name not in summary.sites %}<tr><th>{{ name }}</th><td>missing</td></tr>{% endfor %}</tbody>
</table></div>
{% if counts.left_out %}<div class="scroll"><table>
<thead><tr><th>rows left out at</th><th>because</th><th>rows</th></tr></thead>
<tbody>{% for (site, cause), rows in counts.left_out.items() %}<tr><th>{{ site }}</th><td><bdi>{{ cause }}</bdi></td><td>{{ rows | figure }}</td></tr>{% endfor %}</tbody>
</table></div>{% endif %}
<p class="quiet">A dash hides a count of 1 or 2, a count that would give one away, or a score of fewer than {{ fewest_scored }} rows. A confusion matrix with such a count is left out.</p>
<div class="whole"><h2>Convergence</h2>
<p>The method <code>{{ summary.method }}</code> ran {{ summary.algorithm_description }}.</p>
<p>It took {{ summary.rounds | counted("round") }}, and {{ summary.exchanges }} exchanges in all, in {{ summary.seconds | figure(2) }} s. The objective is {{ summary.objective | figure(4) }}, and {{ summary.nonzero_parameters }} of {{ summary.parameters }} parameters are not zero.</p>
<div class="beside">{% for title, image in plots.items() %}
<figure><figcaption>{{ title }}</figcaption><img src="{{ image }}" alt="{{ title }}, by round"></figure>
{% endfor %}</div></div>
"""
