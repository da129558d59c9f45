# The stock TF Serving image with the published versions copied in. From the repository's root:
#   python -m export.publish --solution=runs/call --base_dir=export/models/tdkeras
#   docker build -t tdkeras-serving export
#   docker run -p 127.0.0.1:8500:8500 -p 127.0.0.1:8501:8501 tdkeras-serving
# The server has no authentication, and on port 8500 any caller can unload the model.
# It should be as new as the TensorFlow that exported, which a version's problem.json names.
ARG SERVING_VERSION=2.21.0
FROM tensorflow/serving:${SERVING_VERSION}

# On a GPU image, keeps matrix products in full float32. A graph cannot ask for that itself.
ENV NVIDIA_TF32_OVERRIDE=0

COPY models/tdkeras /models/tdkeras
COPY models.config /models/models.config

EXPOSE 8500 8501
# A day, so that a client's own timeout decides. The server's would end a request after 30 s.
ENTRYPOINT ["tensorflow_model_server", "--port=8500", "--rest_api_port=8501", \
            "--rest_api_timeout_in_ms=86400000", "--model_config_file=/models/models.config"]
