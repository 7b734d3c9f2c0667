/* {{ mark }} all.h describes it. */

#include "all.h"

{% for level in record.levels %}
static const char *const labels_{{ loop.index0 }}[] = {
{% for label in level.labels %}
  {{ label | c_string }},
{% endfor %}
};

{% endfor %}
const dvn_task dvn_tasks[DVN_TASK_COUNT] = {
{% for level in record.levels %}
{% set output = outputs[loop.index0] %}
  { {{- level.task | c_string }}, {{ level.level }}, {{ level.labels | length }}, labels_{{ loop.index0 }}, {{ "%.9e" | format(output.scale[0]) }}f, {{ output.zeroPoint[0] }},
   {{ "%.9e" | format(level.output_offset) }}f, DVN_TARGET_{{ level.target | upper }}, {{ names.index(level.unknown_output) if level.unknown_output else -1 }}},
{% endfor %}
};

__attribute__((aligned(16))) const unsigned char dvn_model[DVN_MODEL_BYTES] = {
{% for line in lines %}
  {{ line }},
{% endfor %}
};
