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

/* Output n of the model belongs to dvn_tasks[n]. Its int8 value q stands for scale * (q - zero_point). */
typedef struct {
  const char *name;
  int level;
  int label_count;
  const char *const *labels; /* in UTF-8 */
  float scale;
  int zero_point;
} dvn_task;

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
