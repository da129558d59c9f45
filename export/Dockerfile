# The stock TF Serving image with the published versions copied in. From the repository's root:
#   python -m export.publish --solution=runs/call --base_dir=export/models/tdkeras
#   docker build -t tdkeras-serving export
#   docker run -p 8500:8500 -p 8501:8501 tdkeras-serving
# The server should be at least as new as the TensorFlow that exported.
ARG SERVING_VERSION=latest
FROM tensorflow/serving:${SERVING_VERSION}

COPY models/tdkeras /models/tdkeras
COPY models.config /models/models.config

EXPOSE 8500 8501
ENTRYPOINT ["tensorflow_model_server", "--port=8500", "--rest_api_port=8501", \
            "--model_config_file=/models/models.config"]
