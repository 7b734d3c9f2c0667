/* {{ mark }} A model for TensorFlow Lite Micro. */

#ifndef DVN_ALL_H
#define DVN_ALL_H

#ifdef __cplusplus
extern "C" {
#endif

/* The bytes of all.tflite, aligned to 16. */
#define DVN_MODEL_BYTES {{ used.bytes }}
extern const unsigned char dvn_model[DVN_MODEL_BYTES];

/* The tensor arena that the reference kernels need. Align it to 16 bytes. */
#define DVN_ARENA_BYTES {{ used.ram_bytes }}

/* The input is int8 [1, height, width, channels], in the order {{ record.input.channel_order }}. Give each pixel minus 128. */
#define DVN_INPUT_HEIGHT {{ shape[0] }}
#define DVN_INPUT_WIDTH {{ shape[1] }}
#define DVN_INPUT_CHANNELS {{ shape[2] }}
/* How a photo is fitted to the input. */
#define DVN_INPUT_RESIZE {{ record.levels[0].preprocessing.resize | c_string }}

typedef enum {
  /* A probability for each label. The largest is the best class. If they sum to less than a half,
     the photo is none of the classes. */
  DVN_TARGET_CLASS,
  /* A probability for each label. The photo has each label whose probability is over a half. */
  DVN_TARGET_LABELS,
  /* One value, in the units of the training labels. */
  DVN_TARGET_NUMBER{% for kind in other_targets %}, DVN_TARGET_{{ kind | upper }}{% endfor +%}
} dvn_target;

/* Output n of the model belongs to dvn_tasks[n]. Its int8 value q stands for
   scale * (q - zero_point) + offset. */
typedef struct {
  const char *name;
  int level;
  int label_count;
  const char *const *labels; /* in UTF-8 */
  float scale;
  int zero_point;
  float offset; /* 0, except for a number whose values lie far from 0 */
  dvn_target target;
  /* The index of the output TASK_unknown, or -1 if there is none. Its one value q stands for the
     probability (q + 128) / 256 that the photo is unrelated. If q > 0, ignore the task's answer. */
  int unknown_output;
} dvn_task;

/* The tasks' indices:
{% for level in record.levels %}
     {{ loop.index0 }} is {{ level.task | c_string }}
{% endfor %}
 */
#define DVN_TASK_COUNT {{ record.levels | length }}
extern const dvn_task dvn_tasks[DVN_TASK_COUNT];

/* For a tflite::MicroMutableOpResolver<DVN_OPERATOR_COUNT>. */
#define DVN_OPERATOR_COUNT {{ operators | length }}
#define DVN_ADD_OPERATORS(resolver) \
  do { \
{% for name in operators %}
    (resolver).{{ name }}(); \
{% endfor %}
  } while (0)

#ifdef __cplusplus
}
#endif

#endif
